"""A frozen policy as one C99 file. It follows `FrozenPolicy.forward` step by step."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from string import Template

import torch

from ..nn.frozen import LARGEST, FrozenPolicy

_SOURCE = Template("""\
/* A frozen torchalqc policy. C99, with no heap and no dependency. Do not build it with
 * -ffast-math, which removes the checks for NaN.
 *
 *     ${name}_state state;
 *     ${name}_init(&state, 0);
 *     ${name}_step(&state, x, context, setpoint, u);    once in each round
 *     ${name}_applied(&state, u);                       if another action was applied
 *
 * init takes the action in force, or 0 for the controller's last. In step, context may be 0 if
 * there is none, and setpoint may be 0 for the one that was learned. A NaN is a missing value.
 * To use this file as a header too, define ${NAME}_DECLARATIONS_ONLY before including it.
 *
$about */

#ifndef ${NAME}_DECLARED
#define ${NAME}_DECLARED
#define ${NAME}_MEASUREMENTS $dx
#define ${NAME}_ACTIONS $du
#define ${NAME}_CONTEXT $context

typedef $real ${name}_real;
typedef struct {
    short begun, taken_over;
    $real last[$du], predicted[$dx], slow[$dx], mean[$dx], noises[$noises], window[$window];
} ${name}_state;

#ifdef __cplusplus
extern "C" {
#endif
void ${name}_init(${name}_state *state, const $real *action);
void ${name}_step(${name}_state *state, const $real *x, const $real *context,
    const $real *setpoint, $real *u);
void ${name}_applied(${name}_state *state, const $real *action);
#ifdef __cplusplus
}
#endif
#endif

#ifndef ${NAME}_DECLARATIONS_ONLY
$constants
static int ${name}_known($real value) { return value < $largest && value > -$largest; }

static $real ${name}_clamp($real value, $real low, $real high) {
    return value > high ? high : value > low ? value : low;
}

/* The sum of the products of the next count weights with values. It moves the weights on. */
static $real ${name}_dot(const $real **weights, const $real *values, int count) {
    $real sum = 0;
    int i;
    for (i = 0; i < count; i++) sum += *(*weights)++ * values[i];
    return sum;
}

/* The slow load, and as much of the recent noise's mean as is more than chance. */
static void ${name}_load(const ${name}_state *state, $real *load) {
    const $real *gate = ${name}_gate;
    $real evidence = 0;
    int i;
    for (i = 0; i < $dx; i++) {
        $real whitened = ${name}_dot(&gate, state->mean, $dx);
        evidence += whitened * whitened;
    }
    evidence = evidence > 1 ? 1 / evidence : 1;
    for (i = 0; i < $dx; i++) load[i] = state->slow[i] + state->mean[i] * (1 - evidence * evidence);
}

void ${name}_applied(${name}_state *state, const $real *action) {
    int i, j, at;
    for (i = 0; i < $du; i++) {
        $real change = action[i] - state->last[i];
        if (!${name}_known(action[i])) continue;
        state->last[i] = action[i];
        if (!state->begun) {
            state->taken_over = 1;
            continue;
        }
        /* The action stands in the window's first row, and its change in the second. */
        for (at = i; at < 2 * $signals && at < $window; at += $signals) {
            state->window[at] += change;
            for (j = 0; j < $dx; j++)
                state->predicted[j] += ${name}_model[j * ($window + 1) + at] * change;
        }
    }
}

void ${name}_init(${name}_state *state, const $real *action) {
    int i;
    state->begun = state->taken_over = 0;
    for (i = 0; i < $du; i++) state->last[i] = ${name}_start[i];
    if (action) ${name}_applied(state, action);
    for (i = 0; i < $dx; i++) state->predicted[i] = state->slow[i] = state->mean[i] = 0;
    for (i = 0; i < $noises; i++) state->noises[i] = 0;
    for (i = 0; i < $window; i++) state->window[i] = 0;
}

void ${name}_step(${name}_state *state, const $real *x, const $real *context,
    const $real *setpoint, $real *u) {
    const $real *law = ${name}_law, *model = ${name}_model, *point = ${name}_point;
    $real now[$signals], change[$dx], load[$dx], *seen = now + $du, *window = state->window;
    int i, ready = 1;

    /* The readings, in deviations. Predictions stand in for those that are missing. */
    for (i = 0; i < $dx; i++) {
        seen[i] = x[i] - point[$du + i];
        if (!${name}_known(seen[i])) {
            seen[i] = state->predicted[i];
            ready = state->begun;
        }
    }
    for (i = $du + $dx; i < $signals; i++) {
        now[i] = context ? context[i - $du - $dx] - point[i] : window[i];
        if (!${name}_known(now[i])) now[i] = window[i];
    }
    if (!ready) {
        for (i = 0; i < $du; i++)
            u[i] = state->last[i] = ${name}_clamp(state->last[i], ${name}_low[i], ${name}_high[i]);
        return;
    }
    if (!state->begun) { /* the plant counts as at rest */
        for (i = 0; i < $signals; i++) window[i] = i < $du ? state->last[i] - point[i] : now[i];
        for (i = 0; i < $dx; i++) {
            const $real *row = model + i * ($window + 1);
            $real missed = seen[i] - ${name}_dot(&row, window, $window);
            /* Under an action that was taken over, all that the model misses is a load. */
            if (state->taken_over && ${name}_quick[i] > 0) state->slow[i] = missed - *row;
            state->predicted[i] = seen[i];
        }
        state->begun = 1;
    }

    /* The noise, and the load that it shows. */
    ${name}_load(state, load);
    for (i = $noises - 1; i >= $dx; i--) state->noises[i] = state->noises[i - $dx];
    for (i = 0; i < $dx; i++) {
        $real noise = seen[i] - state->predicted[i], beyond = noise + load[i] - state->slow[i];
        $real step = ${name}_slow[i] * beyond;
        state->noises[i] = noise;
        state->slow[i] += step;
        state->mean[i] += ${name}_quick[i] * (beyond - state->mean[i]) - step;
        change[i] = setpoint && ${name}_known(setpoint[i]) ? setpoint[i] : ${name}_setpoint[i];
        change[i] -= ${name}_designed[i];
    }
    ${name}_load(state, load);

    /* The action, within its rate limits and its limits. */
    for (i = 0; i < $du; i++) {
        $real last = state->last[i], rate = ${name}_rate[i];
        $real reach = rate - 2 * $epsilon * ((last < 0 ? -last : last) + rate);
        reach = reach > 0 ? reach : 0;
        $real sum = ${name}_dot(&law, seen, $signals - $du);
        sum += ${name}_dot(&law, change, $dx);
        sum += ${name}_dot(&law, load, $dx);
        sum += ${name}_dot(&law, state->noises, $noises);
        sum += ${name}_dot(&law, window, $window);
        sum = ${name}_clamp(point[i] + (sum + *law++), last - reach, last + reach);
        u[i] = state->last[i] = ${name}_clamp(sum, ${name}_low[i], ${name}_high[i]);
        now[i] = u[i] - point[i];
    }

    /* The window moves on, and predicts the next readings. */
    for (i = $window - 1; i >= $signals; i--) {
        int before = i - $signals;
        window[i] -= ${name}_passed[before] * window[i];
        window[i] += before < $signals ? now[before] - window[before]
            : ${name}_passed[before - $signals] * window[before];
    }
    for (i = 0; i < $signals; i++) window[i] = now[i];
    for (i = 0; i < $dx; i++) {
        $real sum = ${name}_dot(&model, window, $window);
        state->predicted[i] = ${name}_clamp(sum + *model++ + load[i], -$largest, $largest);
    }
}
#endif
""")


def c_source(policy: FrozenPolicy, name: str, about: Mapping[str, Sequence[str]]) -> str:
    """`name` starts every identifier. `about` holds the user's text, for the opening comment."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(
            f"--name must be a C identifier of at most 40 characters, got {name!r:.60}"
        )
    dtype, sizes = policy.law.dtype, policy.sizes
    real, suffix = ("float", "f") if dtype == torch.float32 else ("double", "")

    def literal(value: float) -> str:
        return f"{value:.{8 if suffix else 16}e}{suffix}"

    constants = []
    for key, tensor in policy.state_dict().items():
        # Compilers warn of a number that is too small to be normal, and C has no empty array.
        values = tensor.where(tensor.abs() >= torch.finfo(dtype).tiny, 0.0).flatten().tolist() or [
            0
        ]
        body = textwrap.fill(", ".join(map(literal, values)), 96, subsequent_indent="    ")
        constants.append(f"static const {real} {name}_{key}[{len(values)}] = {{\n    {body}\n}};\n")
    notes = (f" * {kind}: {_inert(text)}\n" for kind, texts in about.items() for text in texts)
    return _SOURCE.substitute(
        sizes._asdict(),
        name=name,
        NAME=name.upper(),
        real=real,
        context=sizes.context_dim,
        signals=sizes.signals,
        noises=sizes.state[-2],
        window=sizes.state[-1],
        largest=literal(LARGEST),
        epsilon=literal(torch.finfo(dtype).eps),
        constants="".join(constants),
        about="".join(notes),
    )


def _inert(text: str) -> str:
    """Nothing that could end a comment, join two lines or form a trigraph."""
    return re.sub(r"[^ -~]|[*?\\]", lambda match: f"<U+{ord(match[0]):04X}>", text)
