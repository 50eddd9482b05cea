"""Devices, regulation and own limits and costs on random feeders, under each model of them."""

from crosscheck.devices import Battery, Building, Generator, Renewable
from crosscheck.schedules import check_site
from crosscheck.site import Site


def check(trial):
    kinds = [trial.choose(Battery, Battery, Building, Renewable, Generator) for _ in range(trial.choose(1, 2, 3))]
    site = Site(trial, kinds, on_feeder=True, regulated=trial.happens(0.2))
    site.add_own_limits()
    site.add_own_costs()
    check_site(site, model=trial.choose("lindistflow", "ac", "ac", "socp"), repair=trial.happens(0.6))
