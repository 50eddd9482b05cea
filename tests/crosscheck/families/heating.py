"""Tanks and RC networks that may switch on and off, with regulation, risk and own limits, on one bus or on a feeder."""

from crosscheck.devices import Battery, Renewable
from crosscheck.families import forecasts
from crosscheck.schedules import check_site
from crosscheck.site import Site
from crosscheck.thermal import House, Tank


def check(trial):
    if trial.happens(0.2):
        forecasts.check(trial, [trial.choose(Tank, House)])
        return
    kinds = [trial.choose(Tank, House), *trial.choose([], [Tank], [House], [Battery], [Renewable])]
    site = Site(trial, kinds, on_feeder=trial.happens(0.4), regulated=trial.happens(0.3))
    site.add_own_limits()
    site.add_own_costs()
    check_site(site, model=trial.choose("lindistflow", "lindistflow", "socp", "ac"), repair=trial.happens(0.5))
