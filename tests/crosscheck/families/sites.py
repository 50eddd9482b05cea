"""Devices on one bus, with negative prices, soft comfort, regulation, and the user's own limits and costs."""

from crosscheck.devices import Battery, Building, Generator, Renewable
from crosscheck.schedules import check_site
from crosscheck.site import Site


def check(trial):
    kinds = [trial.choose(Battery, Battery, Building, Renewable, Generator) for _ in range(trial.choose(1, 2, 3))]
    site = Site(trial, kinds, regulated=trial.happens(0.3))
    site.add_own_limits()
    site.add_own_costs()
    check_site(site)
