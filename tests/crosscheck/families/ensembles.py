"""Markov ensembles beside other devices, as one program and by ST-D2, against the backward recursion."""

from crosscheck.devices import Battery, Ensemble, Generator, Renewable
from crosscheck.schedules import check_site
from crosscheck.site import Site


def check(trial):
    others = trial.choose([], [Ensemble], [Generator], [Battery], [Renewable, Battery])
    site = Site(trial, [Ensemble, *others], on_feeder=trial.happens(0.4))
    if trial.happens(0.8):  # with one price, the recursion gives the optimum itself
        site.sell = site.buy
    if trial.happens(0.3):
        site.add_own_limits()
    is_decomposed = trial.happens(0.7 if trial.backend in (None, "clarabel") else 0.1)  # most others refuse it
    check_site(
        site,
        model=trial.choose("ac", "lindistflow"),
        repair=trial.happens(0.5),
        decompose="std2" if is_decomposed else "none",
    )
