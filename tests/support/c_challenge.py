"""A boosted design's C, run beside Python's loop."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

import loopmark
from support.c_build import BITS, STRICT
from support.keys import KEY, NONCE
from support.programs import need

# What a sample's caller does, in this order. OWN and MANUAL are how it steps.
CHALLENGE, PEEK, LATE_CHALLENGE, OWN, MANUAL = 1, 2, 4, 8, 16
RECOVERING = 32
DRIVER = """
#include <stdio.h>
#include "lm.h"
int main(void) {
    static lm_state s;
    const lm_state *seen = &s;
    uint8_t secret[44];
    double in[LM_OUTPUTS + LM_INPUTS + 1];
    if (fread(secret, sizeof secret, 1, stdin) != 1) return 1;
    lm_init(&s, secret, secret + 32);
    if (lm_level(seen) != 1) return 2;
    while (fread(in, sizeof in, 1, stdin) == 1) {
        double out[2 + LM_OUTPUTS + 2 * LM_INPUTS], *u = out + 2 + LM_OUTPUTS, peeked[LM_INPUTS];
        const int does = (int)in[LM_OUTPUTS + LM_INPUTS];
        const double *command = does & 24 ? in + LM_OUTPUTS : NULL;
        if (does & 1) lm_challenge(&s);
        if (does & 2 && lm_peek(seen, command, peeked)) return 3;
        if (does & 4) lm_challenge(&s);
        out[0] = (does & 16 ? lm_step_manual : lm_step)(&s, in, command, u);
        out[1] = lm_level(seen);
        for (int i = 0; i < LM_OUTPUTS; i++) out[2 + i] = (double)s.verified[i];
        for (int j = 0; j < LM_INPUTS; j++) u[LM_INPUTS + j] = s.watermark[j];
        if (does & 2 && !(does & 16) && peeked[0] != u[0]) return 4;
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def both(design, does, forge):
    """Python closes the loop, and the built C is given the same readings. `forge(t, ys)` gives each.

    Each one's rows have the status, the level, the proofs, the commands and the watermark.
    """
    compiled, loop, random = design._compiled, design.start(KEY, NONCE), np.random.default_rng(0)
    plant, K, L = compiled.plant, compiled.feedback, compiled.L
    noises = random.multivariate_normal(np.zeros(len(plant.noise)), plant.noise, len(does))
    x, estimate, ys, given, rows = np.zeros(len(plant.A)), np.zeros(len(plant.A)), [], [], []
    for t, (act, noise) in enumerate(zip(does, noises, strict=True)):
        ys.append(plant.C @ x + noise[len(x) :])
        y, own = forge(t, ys), -K @ estimate
        command = own if act & (OWN | MANUAL) else None
        if act & CHALLENGE:
            loop.challenge()
        if act & PEEK:
            loop.peek(command)
        if act & LATE_CHALLENGE:
            loop.challenge()
        u = loop.step(y, command=command, manual=bool(act & MANUAL))
        on = {alarm.kind for alarm in loop._monitor.active()}
        status = sum(bit for bit, kind in BITS.items() if kind in on) + RECOVERING * bool(loop.distrusted)
        proofs = [-1 if at is None else at for at in loop.verified.values()]
        given.append([*y, *own, act])
        rows.append([status, loop.level, *proofs, *u, *loop.watermark])
        estimate = plant.A @ estimate + plant.B @ u + L @ np.nan_to_num(y - plant.C @ estimate)
        x = plant.A @ x + plant.B @ u + noise[: len(x)]
    out = subprocess.check_output(["./driver"], input=KEY + NONCE + np.array(given, float).tobytes())
    return np.array(rows), np.frombuffer(out).reshape(len(does), -1)


class FloatLoop:
    """The C in single precision, for a loop that it closes by itself: its levels are its own."""

    def __init__(self, design):
        need("cc")
        loopmark.export_c(design, "c", prefix="lm", precision="float")
        Path("state.c").write_text('#include "lm.h"\nlm_state state;\n')
        command = ["cc", *STRICT, "-O1", "-shared", "-fPIC", "-Ic", "c/lm.c", "state.c", "-lm", "-o", "lm.so"]
        subprocess.run(command, check=True)
        self._c = ctypes.CDLL(str(Path("lm.so").resolve()))
        self._c.lm_level.restype = ctypes.c_float
        self._state = ctypes.byref(ctypes.c_char.in_dll(self._c, "state"))
        self._y, self._u = ((ctypes.c_float * len(names))() for names in (design.outputs, design.inputs))

    def start(self, key, nonce):
        self._c.lm_init(self._state, key, nonce)
        return self

    def step(self, y):
        self._y[:] = y
        self.alarm = self._c.lm_step(self._state, self._y, None, self._u)
        return self._u

    @property
    def level(self):
        return self._c.lm_level(self._state)
