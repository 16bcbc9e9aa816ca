"""Compiling the exported C, and driving it with Python's key, nonce and measurements."""

import subprocess
from pathlib import Path

import numpy as np

import loopmark
from support.keys import KEY, NONCE
from support.programs import need

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wconversion", "-Wshadow"]
SANITISE = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
BITS = {1: "spoofed", 2: "anomaly", 8: "unverified", 16: "changed", 64: "implausible"}
DRIVER = """
#include <stdio.h>
#include "lm.h"
int main(void) {
    static lm_state s;
    uint8_t secret[44];
    double in[2 * LM_OUTPUTS + LM_INPUTS + 1];
    if (fread(secret, sizeof secret, 1, stdin) != 1) return 1;
    lm_init(&s, secret, secret + 32);
    while (fread(in, sizeof in, 1, stdin) == 1) {
        lm_real row[sizeof in / sizeof *in], u[LM_INPUTS], *command = row + 2 * LM_OUTPUTS;
        double out[2 * LM_INPUTS + 11 + 3 * LM_OUTPUTS], *next = out;
        const lm_alarm *alarms[] = {&s.spoofed, &s.anomaly, &s.unverified, &s.changed, &s.implausible};
        const lm_real *mode = command + LM_INPUTS;
        for (size_t i = 0; i < sizeof in / sizeof *in; i++) row[i] = (lm_real)in[i];
        lm_set_setpoint(&s, row + LM_OUTPUTS);
        lm_set_measured(&s, command);
        if (*mode > 2) lm_accept(&s);
        *next++ = (*mode > 1 && *mode < 3 ? lm_step_manual : lm_step)(&s, row, *mode > 0 ? command : NULL, u);
        for (int k = 0; k < 5; k++) *next++ = (double)alarms[k]->end, *next++ = (double)alarms[k]->sensors;
        for (int i = 0; i < LM_OUTPUTS; i++)
            *next++ = (double)s.verified[i], *next++ = s.gain[i], *next++ = s.delay[i];
        for (int j = 0; j < LM_INPUTS; j++) next[j] = u[j], next[LM_INPUTS + j] = s.watermark[j];
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def build(design, source=DRIVER, precision="double", flags=SANITISE):
    need("cc")
    loopmark.export_c(design, "c", prefix="lm", precision=precision)
    Path("driver.c").write_text(source or Path("c/example/main.c").read_text())
    subprocess.run(["cc", *STRICT, *flags, "-Ic", "driver.c", "c/lm.c", "-lm", "-o", "driver"], check=True)


def drive(design, y, setpoint=None, command=None, own=False, proofs=None):
    """The commands, the watermark and the alarms. `own` is 1, 2 in manual, or 3 to accept first.

    `proofs` gets each sample's verified, gain and delay for each sensor.
    """
    plant = design._compiled.plant
    columns = [
        y,
        plant.output_offset if setpoint is None else setpoint,
        plant.input_offset if command is None else command,
        np.reshape(own, (-1, 1)),
    ]
    rows = np.hstack([np.broadcast_to(part, (len(y), np.shape(part)[-1])) for part in columns]).astype(float)
    out = np.frombuffer(subprocess.check_output(["./driver"], input=KEY + NONCE + rows.tobytes())).reshape(
        len(y), -1
    )
    alarms = []
    for k, (bit, kind) in enumerate(BITS.items()):
        edges = np.flatnonzero(np.diff(out[:, 0].astype(int) & bit, prepend=0, append=0))
        for start, stop in edges.reshape(-1, 2):
            end, mask = out[stop - 1, 2 * k + 1 : 2 * k + 3].astype(int)
            alarms.append(
                loopmark.Alarm(
                    start, end, kind, tuple(n for i, n in enumerate(design.outputs) if mask >> i & 1)
                )
            )
    if proofs is not None:
        proofs += list(out[:, 11 : 11 + 3 * len(design.outputs)].reshape(len(y), -1, 3))
    return *np.split(out[:, 11 + 3 * len(design.outputs) :], 2, axis=1), tuple(
        sorted(alarms, key=lambda alarm: (alarm.start, alarm.kind))
    )


def spoil(sample, y):
    return (
        {0: [np.nan] * 3, 1: [y[0], np.inf, y[2]], 2: [1e30, y[1], np.nan]}.get(sample % 97, y)
        if sample < 1500
        else [*y[:2], np.nan]
    )
