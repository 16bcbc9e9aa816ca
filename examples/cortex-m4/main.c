/* The exported library on a bare Cortex-M4. Its sensors are a file on the host, read by semihosting.
 *
 * "in" has the key, the nonce, and each sample's measurements as doubles. "out" gets for each sample its
 * status, timer ticks, bytes of stack and commands, also as doubles. Before them comes a row that times a
 * known number of instructions.
 */
#include <stddef.h>

#include "lm.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0xE000E010)
#define TIMER_RELOAD REGISTER(0xE000E014)
#define TIMER REGISTER(0xE000E018) /* SysTick, which counts down in 24 bits */
#define TICKS_SINCE(start) (((start) - TIMER) & 0xFFFFFF)

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, READ_BINARY = 1, WRITE_BINARY = 5 };
enum { FINISHED = 0x20026, FAILED = 0x20023, PAINTED_WORDS = 2048, PAINT = 0x5AC3A53C, KNOWN_TURNS = 50000 };

extern uint32_t data_start[], data_end[], data_image[], zeroed_start[], zeroed_end[], stack_top[];

static uintptr_t host(uintptr_t operation, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uintptr_t host_with(uintptr_t operation, uintptr_t a, uintptr_t b, uintptr_t c)
{
    const uintptr_t block[] = {a, b, c};
    return host(operation, (uintptr_t)block);
}

static __attribute__((noinline)) void run(void)
{
    static lm_state state;
    static uint8_t secret[LM_KEY_BYTES + LM_NONCE_BYTES];
    static double measured[LM_OUTPUTS], row[3 + LM_INPUTS];
    static lm_real y[LM_OUTPUTS], u[LM_INPUTS];
    const uintptr_t in = host_with(OPEN, (uintptr_t) "in", READ_BINARY, 2);
    const uintptr_t out = host_with(OPEN, (uintptr_t) "out", WRITE_BINARY, 3);
    uint32_t turns = KNOWN_TURNS, start = TIMER;
    volatile uint32_t *top;

    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc");
    row[1] = TICKS_SINCE(start);
    row[0] = 2 * KNOWN_TURNS;
    host_with(WRITE, out, (uintptr_t)row, sizeof row);

    /* A read returns the bytes that it did not get. */
    if (host_with(READ, in, (uintptr_t)secret, sizeof secret)) host(EXIT, FAILED);
    lm_init(&state, secret, secret + LM_KEY_BYTES);
    __asm__ volatile("mov %0, sp" : "=r"(top));
    while (!host_with(READ, in, (uintptr_t)measured, sizeof measured)) {
        int status, untouched = 0;
        uint32_t ticks;
        for (int i = 0; i < LM_OUTPUTS; i++) y[i] = (lm_real)measured[i];
        for (int i = 1; i <= PAINTED_WORDS; i++) top[-i] = PAINT;
        start = TIMER;
        status = lm_step(&state, y, NULL, u);
        ticks = TICKS_SINCE(start);
        while (top[untouched - PAINTED_WORDS] == PAINT) untouched++;
        if (!untouched) host(EXIT, FAILED);
        row[0] = status, row[1] = ticks, row[2] = 4 * (PAINTED_WORDS - untouched);
        for (int j = 0; j < LM_INPUTS; j++) row[3 + j] = (double)u[j];
        host_with(WRITE, out, (uintptr_t)row, sizeof row);
    }
}

void reset(void)
{
    COPROCESSOR_ACCESS |= 0xF << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    for (ptrdiff_t i = 0; i < data_end - data_start; i++) data_start[i] = data_image[i];
    for (ptrdiff_t i = 0; i < zeroed_end - zeroed_start; i++) zeroed_start[i] = 0;
    TIMER_RELOAD = 0xFFFFFF;
    TIMER_CONTROL = 5; /* on, from the processor's clock */
    run();
    host(EXIT, FINISHED);
}

static void fault(void) { host(EXIT, FAILED); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
