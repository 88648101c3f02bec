"""How often pyestim solves a dynamic model as it was written, over many ways of writing one.

The models are those of tests/generated, with simulated data, and the answers are SciPy's. A model
counts under the worst of its outcomes. `generated_models.py 1 --first 17` runs seed 17 alone.
"""

import argparse
import sys
import textwrap
from collections import Counter
from pathlib import Path

from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from generated.drawing import draw
from generated.judging import CRASHED, REFUSED, RIGHT, VERDICTS, WARNED, WRONG, judge, worst

REFUSAL_LIMIT = 0.02


def judge_seed(seed):
    return judge(draw(seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000, help="how many models")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.count < 1:
        parser.error("count must be at least 1")
    seeds = range(arguments.first, arguments.first + arguments.count)

    counts, warned_of_own_mesh = Counter(), 0
    parallel = Parallel(arguments.processes, return_as="generator")
    for seed, outcomes in zip(seeds, parallel(map(delayed(judge_seed), seeds)), strict=True):
        verdict = worst(outcomes)
        counts[verdict] += 1
        is_as_promised = all(outcome.as_promised for outcome in outcomes)
        warned_of_own_mesh += verdict == WARNED and is_as_promised
        if not is_as_promised or len(seeds) == 1:
            lines = [draw(seed), *(each for each in outcomes if each.verdict != RIGHT)]
            details = textwrap.indent("\n".join(map(str, lines)), "    ")
            print(f"Seed {seed}: {verdict}\n{details}", flush=True)

    print(f"\nSeeds {seeds[0]} to {seeds[-1]}:")
    for verdict in VERDICTS:
        print(f"{verdict:17}{counts[verdict]:5} {counts[verdict] / len(seeds):7.1%}")
    print(f"Of those warned, {warned_of_own_mesh} were warned only of a mesh that the user chose.")
    failed = counts[WRONG] or counts[CRASHED] or counts[REFUSED] >= REFUSAL_LIMIT * len(seeds)
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
