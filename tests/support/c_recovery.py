"""A driver of the exported C's recovery, run beside Python's."""

import subprocess

import numpy as np

from support.keys import KEY, NONCE

DRIVER = """
#include <stdio.h>
#include "lm.h"
int main(void) {
    static lm_state s;
    uint8_t secret[44];
    double in[LM_OUTPUTS + LM_INPUTS + 1];
    if (fread(secret, sizeof secret, 1, stdin) != 1) return 1;
    lm_init(&s, secret, secret + 32);
    while (fread(in, sizeof in, 1, stdin) == 1) {
        lm_real row[sizeof in / sizeof *in], u[LM_INPUTS], trusted[LM_OUTPUTS];
        double out[6 + 2 * LM_OUTPUTS + LM_INPUTS], *next = out;
        const double mode = in[LM_OUTPUTS + LM_INPUTS];
        const lm_real *command = mode > 0 ? row + LM_OUTPUTS : NULL;
        for (size_t i = 0; i < sizeof in / sizeof *in; i++) row[i] = (lm_real)in[i];
        lm_trusted(&s, row, trusted);
        *next++ = (mode > 1 ? lm_step_manual : lm_step)(&s, row, command, u) / LM_RECOVERING;
        *next++ = (double)s.distrusted, *next++ = (double)s.suspected;
        *next++ = s.held, *next++ = s.steering > 0;
        *next++ = s.sample % 500 ? 0 : lm_time_left(&s, 5000);
        for (int i = 0; i < LM_OUTPUTS; i++) next[i] = trusted[i], next[LM_OUTPUTS + i] = s.uncertainty[i];
        for (int j = 0; j < LM_INPUTS; j++) next[2 * LM_OUTPUTS + j] = u[j];
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def both(design, y, commands, modes):
    """What Python and the built C say of each sample."""
    loop, rows = design.start(KEY, NONCE), []

    def mask(names):
        return sum(1 << design.outputs.index(name) for name in names)

    for reading, command, mode in zip(y, commands, modes, strict=True):
        trusted = loop.trusted(reading)
        u = loop.step(reading, command=command if mode else None, manual=mode == 2)
        flags = bool(loop.distrusted), mask(loop.distrusted), mask(loop.suspected), loop.held, loop.steering
        left = 0 if loop.sample % 500 else min(loop.time_left, 5000)
        rows.append([*flags, left, *trusted, *loop.uncertainty.values(), *u])
    given = KEY + NONCE + np.column_stack([y, commands, modes]).astype(float).tobytes()
    return np.array(rows), np.frombuffer(subprocess.check_output(["./driver"], input=given)).reshape(
        len(y), -1
    )
