"""Runs seeds, and prints each fault as `family seed backend variant: kind: reason`."""

import argparse
import sys

from crosscheck.runner import BACKENDS, FAMILIES, rotated, run_cases, tally
from crosscheck.variants import VARIANTS


def seeds(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def main():
    parser = argparse.ArgumentParser(prog="python -m crosscheck", description=__doc__)
    parser.add_argument("seeds", type=seeds, help="one seed, or FIRST:END")
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--backend", choices=BACKENDS, help="default: rotated over the seeds")
    parser.add_argument("--variant", choices=VARIANTS, help="default: rotated over the seeds")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="show results, refusals and tracebacks")
    given = parser.parse_args()

    fixed = {key: value for key in ("backend", "variant") if (value := getattr(given, key))}
    cases = [rotated(family, seed)._replace(**fixed) for seed in given.seeds for family in given.family]
    outcomes = []
    for outcome in run_cases(cases, processes=given.processes):
        outcomes.append(outcome)
        if given.verbose or len(cases) == 1:
            print(*outcome.case, *(f"\n    {remark}" for remark in outcome.remarks))
        for line in outcome.lines():
            print(line, flush=True)
    counts, kinds = tally(outcomes)
    for name, counted in (*counts.items(), ("faults", kinds)):
        print(f"{name}:", ", ".join(f"{count} {what}" for what, count in counted.most_common() if count) or "none")
    return 1 if kinds else 0


if __name__ == "__main__":
    sys.exit(main())
