"""Compiled exchanges of weight between two candidates, for D and A with one response.

They share one file because Numba's cache does not notice a change in another.

`F` is n×m, a candidate per column. `K` is k×n, the target's transpose for A, and empty for D.
The state is M⁻¹ with ωᵢ = fᵢᵀM⁻¹fᵢ and, for A, ζᵢ = ‖KM⁻¹fᵢ‖² and T = tr KM⁻¹Kᵀ. Log values
are log det M / n for D and −log T for A.

Moving θ from k to j multiplies det M by δ = 1 + θ(ωⱼ − ωₖ) − θ²(ωⱼωₖ − ωⱼₖ²)
and lowers T by (θ(ζⱼ − ζₖ) + θ²(2ωⱼₖζⱼₖ − ωⱼζₖ − ωₖζⱼ))/δ.
"""

import math
from typing import Any

import numpy as np

from oedcone.core.linalg import Array
from oedcone.solvers.jit import compiled

# Typed constants: for a literal, Numba would compile every callee once more.
NOBODY: Any = np.int64(-1)
GREEDY: Any = np.True_


@compiled
def _combine(F: Array, a: Array, out: Array) -> None:
    """out = Fᵀa."""
    for i in range(F.shape[1]):
        out[i] = 0.0
    for row in range(F.shape[0]):
        factor, entries = a[row], F[row]
        for i in range(F.shape[1]):
            out[i] += factor * entries[i]


@compiled
def _factorise(
    F: Array, K: Array, base: Array, x: Array, inverse: Array, omega: Array, zeta: Array
) -> tuple[float, float]:
    """Fill the state for M = base + Σ xᵢfᵢfᵢᵀ from scratch. Returns the log value, and T or n."""
    n, m = F.shape
    root, back, line = base.copy(), np.zeros((n, n)), np.empty(m)
    for i in range(m):
        if x[i] != 0:
            for a in range(n):
                for b in range(a + 1):
                    root[a, b] += x[i] * F[a, i] * F[b, i]
    value, pulled = 0.0, np.empty(n)
    for a in range(n):  # Cholesky's factor L, and its inverse, row by row.
        for b in range(a + 1):
            total = root[a, b]
            for c in range(b):
                total -= root[a, c] * root[b, c]
            if b == a and not total > 0:
                return -math.inf, 1.0
            root[a, b] = math.sqrt(total) if b == a else total / root[b, b]
        value += 2 * math.log(root[a, a]) / n
        back[a, a] = 1 / root[a, a]
        for c in range(a):
            for b in range(c + 1):
                back[a, b] -= root[a, c] * back[c, b] / root[a, a]
    for i in range(m):
        omega[i] = zeta[i] = 0.0
    for a in range(n):
        for b in range(n):
            pulled[b] = back[b, a]
        _combine(back, pulled, inverse[a])
        _combine(F, back[a], line)
        for i in range(m):
            omega[i] += line[i] * line[i]
            zeta[i] = omega[i]
    if len(K) == 0:
        return value, float(n)
    trace = 0.0
    for i in range(m):
        zeta[i] = 0.0
    for c in range(len(K)):  # As sums of squares, ζ is the sensitivity of a true witness.
        _combine(inverse, K[c], pulled)
        _combine(F, pulled, line)
        for a in range(n):
            trace += K[c, a] * pulled[a]
        for i in range(m):
            zeta[i] += line[i] * line[i]
    if not trace > 0:
        return -math.inf, 1.0
    return -math.log(trace), trace


@compiled
def _cross(F: Array, K: Array, inverse: Array, j: int, image: Array, out: Array) -> None:
    """image[0] = M⁻¹fⱼ, out[0, i] = ωᵢⱼ and, for A, out[1, i] = ζᵢⱼ."""
    for a in range(F.shape[0]):
        image[1, a] = F[a, j]
    _combine(inverse, image[1], image[0])
    _combine(F, image[0], out[0])
    if len(K):
        for c in range(len(K)):
            image[2, c] = 0.0
            for a in range(F.shape[0]):
                image[2, c] += K[c, a] * image[0, a]
        _combine(K, image[2], image[1])
        _combine(inverse, image[1], image[2])
        _combine(F, image[2], out[1])


@compiled
def _add(
    K: Array,
    inverse: Array,
    omega: Array,
    zeta: Array,
    j: int,
    t: float,
    image: Array,
    cross: Array,
) -> tuple[float, float]:
    """Update the state for M + t·fⱼfⱼᵀ, given `_cross` of j. Returns det's factor and T's fall."""
    growth, own = 1 + t * omega[j], zeta[j]
    shrink, first, second = t / growth, cross[0], cross[1]
    for a in range(len(inverse)):
        for b in range(len(inverse)):
            inverse[a, b] -= shrink * image[0, a] * image[0, b]
    for i in range(len(omega)):
        omega[i] -= shrink * first[i] * first[i]
    if len(K) == 0:
        for i in range(len(omega)):
            zeta[i] = omega[i]
        return growth, 0.0
    for i in range(len(omega)):
        zeta[i] += shrink * first[i] * (shrink * own * first[i] - 2 * second[i])
    return growth, shrink * own


@compiled
def pair_step(
    is_a: bool, wj: float, wk: float, wjk: float, zj: float, zk: float, zjk: float
) -> float:
    """The θ ≥ 0 that gains most, with no limit on the weights; huge if the gain never stops."""
    curve = max(wj * wk - wjk * wjk, 0.0)
    if not is_a:
        return (wj - wk) / max(2 * curve, 1e-300)
    slope, bend = zj - zk, 2 * wjk * zjk - wj * zk - wk * zj
    radical = bend * bend - slope * (slope * curve + bend * (wj - wk))
    return slope / max(math.sqrt(max(radical, 0.0)) - bend, 1e-300)


@compiled
def _fill(gradient: Array, x: Array, room: Array) -> tuple[float, float]:
    """How far a greedy fill of the box beats gradient·x, and the last gradient that it uses."""
    left, gain, level = 0.0, 0.0, math.inf
    for i in range(len(x)):
        left += x[i]
        gain -= x[i] * gradient[i]
    while left > 1e-14:
        top, space = -math.inf, 0.0
        for i in range(len(x)):
            if top < gradient[i] < level:
                top, space = gradient[i], room[i]
            elif gradient[i] == top:
                space += room[i]
        if top == -math.inf:
            break
        gain, left, level = gain + min(space, left) * top, left - space, top
    return gain, level


@compiled
def exchange(
    F: Array,
    K: Array,
    base: Array,
    x: Array,
    room: Array,
    goal: float,
    cutoff: float,
    greedy: bool,
    values: Array,
    gaps: Array,
    gradient: Array,
) -> tuple[int, float, float, float]:
    """Exchange weight within 0 ≤ x ≤ room, for at most len(values) steps, noting each.

    The pair has the largest and the smallest gradient; if `greedy`, the giver is the one that
    promises most. It stops at a gap of `goal`, or once the bound settles whether the optimum
    exceeds `cutoff`. Returns the steps and, recomputed from scratch with `gradient`, the log
    value, the greedy fill's excess and its threshold. The optimum is at most value·(1 + excess).
    """
    n, m = F.shape
    inverse, omega, zeta = np.empty((n, n)), np.empty(m), np.empty(m)
    image, cross, is_a = np.empty((3, n)), np.zeros((2, m)), len(K) > 0
    value, trace = _factorise(F, K, base, x, inverse, omega, zeta)
    steps, gap = 0, math.inf
    while steps < len(values) and value > -math.inf:
        if not greedy or steps % 4 == 0:
            gap = math.log1p(max(_fill(zeta, x, room)[0], 0.0) / trace)
        if steps and (gap <= goal or value + gap <= cutoff or gap <= 0.25 * (value - cutoff) < 1e9):
            break
        j = k = NOBODY
        for i in range(m):
            if x[i] < room[i] and (j < 0 or zeta[i] > zeta[j]):
                j = i
            if x[i] > 0 and (k < 0 or zeta[i] < zeta[k]):
                k = i
        if j < 0 or k < 0 or zeta[j] <= zeta[k]:
            break
        _cross(F, K, inverse, j, image, cross)
        most = 0.0
        for i in range(m if greedy else 0):
            if x[i] > 0 and zeta[i] < zeta[j]:
                mixed = cross[0, i] * cross[1 if is_a else 0, i]
                bend = max(omega[j] * zeta[j] + omega[i] * zeta[i] - 2 * mixed, 1e-12)
                slope = zeta[j] - zeta[i]
                reach = min(slope / bend, x[i])
                if reach * (slope - bend * reach / 2) > most:
                    most, k = reach * (slope - bend * reach / 2), i
        t = pair_step(is_a, omega[j], omega[k], cross[0, k], zeta[j], zeta[k], cross[1, k])
        t = min(t, x[k], room[j] - x[j])
        if (1 + t * omega[j]) * (1 - t * omega[k]) + (t * cross[0, k]) ** 2 < 1e-7:
            t *= 0.999  # Only a subsystem can ask for a singular M.
        values[steps], gaps[steps], steps = value, gap, steps + 1
        x[j], x[k] = room[j] if t == room[j] - x[j] else x[j] + t, x[k] - t
        up, fall = _add(K, inverse, omega, zeta, j, t, image, cross)
        _cross(F, K, inverse, k, image, cross)
        down, rise = _add(K, inverse, omega, zeta, k, -t, image, cross)
        if up > 1e3 or down < 1e-3 or steps % (100 + 10 * n) == 0 or fall + rise > 0.99 * trace:
            value, trace = _factorise(F, K, base, x, inverse, omega, zeta)
        else:
            trace -= fall + rise
            value = -math.log(trace) if is_a else value + math.log(up * down) / n
    value, trace = _factorise(F, K, base, x, inverse, omega, zeta)
    spread, size = 0.0, 0.0
    for a in range(n):
        spread += inverse[a, a]
        size += base[a, a]
        for i in range(m):
            size += x[i] * F[a, i] * F[a, i]
    for i in range(m):
        gradient[i] = zeta[i] / trace
    excess, threshold = _fill(gradient, x, room)
    rounding = 1e-15 * spread * size * (1 + abs(excess))  # Grows with the condition of M.
    return steps, value, max(excess, 0.0) + rounding, threshold


@compiled
def _shift(
    F: Array,
    K: Array,
    inverse: Array,
    omega: Array,
    zeta: Array,
    j: int,
    t: float,
    image: Array,
    cross: Array,
    owner: Array,
    table: Array,
) -> tuple[float, float]:
    """`_add` a run at j (t = ±1), and keep the support's rows of ωᵢₖ and ζᵢₖ in `table` current."""
    _cross(F, K, inverse, j, image, cross)
    shrink, own, first, second = t / (1 + t * omega[j]), zeta[j], cross[0], cross[1]
    for slot in range(len(owner)):
        if owner[slot] >= 0:
            a, b = shrink * first[owner[slot]], shrink * second[owner[slot]]
            omegas, zetas = table[slot, 0], table[slot, 1]
            for i in range(len(omega)):
                omegas[i] -= a * first[i]
            for i in range(len(omega) if len(K) else 0):
                zetas[i] += (a * shrink * own - b) * first[i] - a * second[i]
    return _add(K, inverse, omega, zeta, j, t, image, cross)


@compiled
def _fits(rows: Array, slack: Array, give: Array, k: int, j: int) -> bool:
    """Whether moving a run from k to j keeps 0 ≤ slack ≤ give, for m×q `rows`."""
    for r in range(len(slack)):
        after = slack[r] - rows[j, r] + rows[k, r]
        if after < 0 or after > give[r]:
            return False
    return True


@compiled
def tabu_search(
    F: Array,
    K: Array,
    base: Array,
    x: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    slack: Array,
    give: Array,
    tenures: Array,
    patience: int,
) -> tuple[int, float]:
    """Move one run at a time by the best feasible exchange, downhill too, and leave the best in x.

    Step s forbids refilling the point that it emptied for tenures[s, 0] steps, and emptying the
    one that it filled for tenures[s, 1], unless that gives a new best. It ends after `patience`
    steps without one. Returns the steps and the best log value.
    """
    n, m = F.shape
    inverse, omega, zeta, score = np.empty((n, n)), np.empty(m), np.empty(m), np.empty(m)
    image, cross, is_a = np.empty((3, n)), np.zeros((2, m)), len(K) > 0
    here, closed, kept = x.copy(), np.zeros(m), np.zeros(m)
    slots = 1.0
    for i in range(m):
        slots += x[i] - lower[i]
    owner = np.empty(min(int(slots), m + 1), dtype=np.int64)
    table = np.empty((len(owner), 2, m))
    best, value, trace, last, stale, step = -math.inf, 0.0, 1.0, 0, True, 0
    while True:
        if stale:
            value, trace = _factorise(F, K, base, here, inverse, omega, zeta)
            used = 0
            for slot in range(len(owner)):
                owner[slot] = -1
            for i in range(m):
                if here[i] > lower[i]:
                    owner[used] = i
                    _cross(F, K, inverse, i, image, table[used])
                    used += 1
        if value > best + 1e-10:
            best, last = value, step
            for i in range(m):
                x[i] = here[i]
        if step == len(tenures) or step - last >= patience or value == -math.inf:
            return step, best
        # Scores are det's factor for D, and T's relative fall plus 1 for A.
        record = 2 - math.exp(value - best - 1e-9) if is_a else math.exp(n * (best + 1e-9 - value))
        top, giver, taker = -1e9 if is_a else 1e-9, -1, NOBODY
        for slot in range(len(owner)):
            k = owner[slot]
            if k < 0:
                continue
            omegas, zetas, left, own = table[slot, 0], table[slot, 1], 1 - omega[k], zeta[k]
            for i in range(m):
                score[i] = (1 + omega[i]) * left + omegas[i] * omegas[i]
            for i in range(m if is_a else 0):
                fall = zeta[i] * left - own * (1 + omega[i]) + 2 * omegas[i] * zetas[i]
                score[i] = 1 + fall / (trace * score[i]) if score[i] > 1e-9 else -2e9
            for i in range(m):
                if score[i] > top and i != k and here[i] < upper[i]:
                    allowed = score[i] > record or (closed[i] <= step and kept[k] <= step)
                    if allowed and _fits(rows, slack, give, k, i):
                        top, giver, taker = score[i], slot, i
        if giver < 0:
            return step, best
        k = owner[giver]
        for r in range(len(slack)):
            slack[r] += rows[k, r] - rows[taker, r]
        closed[k], kept[taker] = step + 1 + tenures[step, 0], step + 1 + tenures[step, 1]
        here[taker], here[k], step = here[taker] + 1, here[k] - 1, step + 1
        up, fall = _shift(F, K, inverse, omega, zeta, taker, 1.0, image, cross, owner, table)
        down, rise = _shift(F, K, inverse, omega, zeta, k, -1.0, image, cross, owner, table)
        stale = up > 1e3 or down < 1e-3 or step % 200 == 0 or fall + rise > 0.99 * trace
        trace -= fall + rise
        value = -math.log(abs(trace)) if is_a else value + math.log(abs(up * down)) / n
        if here[k] == lower[k]:
            owner[giver] = -1
        if here[taker] == lower[taker] + 1:
            slot = 0
            while owner[slot] >= 0:
                slot += 1
            owner[slot] = taker
            _cross(F, K, inverse, taker, image, table[slot])


@compiled
def shake(
    x: Array, lower: Array, upper: Array, rows: Array, slack: Array, give: Array, chance: Array
) -> bool:
    """Move a random run to a random point for each row of `chance`, then mend the constraints.

    Mending takes the moves that cut the violation most, without undoing the shake. Together they
    are one move between feasible designs, also where equalities allow no single exchange.
    Returns whether x is feasible again.
    """
    m, moves = len(x), len(chance)
    touched = np.zeros(m)
    for turn in range(4 * moves + 4):
        spare, missed = 0.0, 0.0
        for i in range(m):
            spare += x[i] - lower[i]
        for r in range(len(slack)):
            missed += max(-slack[r], slack[r] - give[r], 0.0)
        if turn >= moves and missed == 0:
            return True
        giver = taker = -1
        pick, first = chance[turn % moves, 0] * spare, int(chance[turn % moves, 1] * m)
        for k in range(m):
            pick -= x[k] - lower[k]
            if (
                x[k] == lower[k]
                or (turn < moves and pick >= 0)
                or (turn >= moves and touched[k] > 0)
            ):
                continue
            for offset in range(m):
                j = (first + offset) % m
                if j == k or x[j] >= upper[j] or (turn >= moves and touched[j] < 0):
                    continue
                after = 0.0
                for r in range(len(slack)):
                    moved = slack[r] - rows[j, r] + rows[k, r]
                    after += max(-moved, moved - give[r], 0.0)
                if turn < moves or after < missed:
                    missed, giver, taker = after, k, j
                    if turn < moves or after == 0:
                        break
            if turn < moves or missed == 0:
                break
        if giver >= 0:
            x[giver], x[taker] = x[giver] - 1, x[taker] + 1
            if turn == moves - 1:
                touched[giver], touched[taker] = -1.0, 1.0
            for r in range(len(slack)):
                slack[r] += rows[giver, r] - rows[taker, r]
        elif turn >= moves:
            return False
    return False


@compiled
def relax_node(
    F: Array,
    K: Array,
    base: Array,
    lower: Array,
    upper: Array,
    x: Array,
    runs: int,
    goal: float,
    cutoff: float,
    notes: Array,
    surplus: Array,
) -> tuple[float, float]:
    """`exchange` on the free candidates of a node, from the parent's x moved into the box.

    Returns the certified log bound and an operation count; x and `surplus` are as in `Relaxed`.
    """
    n, m = F.shape
    free, size, spare, held, roomy = np.empty(m, dtype=np.int64), 0, float(runs), 0.0, 0.0
    fixed = base.copy()
    for i in range(m):
        x[i] = min(max(x[i], lower[i]), upper[i])
        spare, held = spare - lower[i], held + x[i] - lower[i]
        if upper[i] > lower[i]:
            free[size], size = i, size + 1
            roomy += min(upper[i] - x[i], 1e-3 + x[i] - lower[i])
        for a in range(n if lower[i] > 0 else 0):
            for b in range(a + 1):
                fixed[a, b] += lower[i] * F[a, i] * F[b, i]
    columns, y, room, gradient = np.empty((n, size)), np.empty(size), np.empty(size), np.empty(size)
    missing = spare - held
    for slot in range(size):
        i = free[slot]
        y[slot], room[slot] = x[i] - lower[i], upper[i] - lower[i]
        if spare < held:
            y[slot] *= spare / held
        elif roomy > 0:
            more = min(room[slot] - y[slot], 1e-3 + y[slot]) * min(1.0, (spare - held) / roomy)
            y[slot], missing = y[slot] + more, missing - more
        for a in range(n):
            columns[a, slot] = F[a, i]
    for slot in range(size):
        more = min(max(missing, 0.0), room[slot] - y[slot])
        y[slot], missing = y[slot] + more, missing - more
    steps, value, excess, threshold = exchange(
        columns, K, fixed, y, room, goal, cutoff, GREEDY, notes[0], notes[1], gradient
    )
    operations = (steps + n) * (size + n) * (n + 12.0) * (1.0 if len(K) else 0.6)
    if not (value > -math.inf and excess < 1e300 and threshold < 1e300):
        return math.inf, operations
    for slot in range(size):
        x[free[slot]] = lower[free[slot]] + y[slot]
        surplus[free[slot]] = (gradient[slot] - threshold) / (1 + excess)
    return value + math.log1p(excess) + 1e-12, operations


@compiled
def tighten(
    lower: Array, upper: Array, x: Array, surplus: Array, margin: float, runs: int
) -> tuple[int, int]:
    """Rule out counts that would cost more than `margin` of the bound's linear function.

    Returns the candidate to branch on (−1 if the box holds one design at most), and whether x
    is whole.
    """
    least = most = 0.0
    for i in range(len(x)):
        if abs(surplus[i]) * (upper[i] - lower[i]) > margin:
            reach = math.floor(margin / abs(surplus[i]))
            if surplus[i] < 0:
                upper[i] = lower[i] + reach
            else:
                lower[i] = upper[i] - reach
        least, most = least + lower[i], most + upper[i]
    branch, best, is_whole = -1, -1.0, 1
    for i in range(len(x)):
        part = x[i] - math.floor(x[i])
        is_whole = 0 if 0.02 < part < 0.98 else is_whole
        score = min(part, 1 - part) if lower[i] < x[i] < upper[i] else 0.0
        score += 1e-9 * min(x[i] - lower[i], 1.0)
        if upper[i] > lower[i] and least < runs < most and score > best:
            branch, best = i, score
    return branch, is_whole
