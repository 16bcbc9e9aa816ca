/* Arm's MPS2 board with the AN386 image, a Cortex-M4, as QEMU models it. */
MEMORY {
    code (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    ram (rw) : ORIGIN = 0x20000000, LENGTH = 4M
}
ENTRY(reset)
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > code
    .ARM.exidx : { *(.ARM.exidx*) } > code
    .data : { data_start = .; *(.data*) . = ALIGN(4); data_end = .; } > ram AT > code
    data_image = LOADADDR(.data);
    .bss : { zeroed_start = .; *(.bss*) *(COMMON) . = ALIGN(4); zeroed_end = .; } > ram
    stack_top = ORIGIN(ram) + LENGTH(ram);
}
