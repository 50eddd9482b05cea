"""Cars and appliances, on one bus or on a feeder, with regulation or a risk, and the user's own limits and costs."""

from crosscheck.charging import Appliance, Car
from crosscheck.devices import Battery, Renewable
from crosscheck.families import forecasts
from crosscheck.schedules import check_site
from crosscheck.site import Site


def check(trial):
    kinds = [
        trial.choose(Car, Car, Appliance),
        *(trial.choose(Car, Appliance, Battery, Renewable),) * trial.choose(0, 1),
    ]
    if trial.happens(0.2):
        forecasts.check(trial, kinds)
        return
    site = Site(trial, kinds, on_feeder=trial.happens(0.3), regulated=trial.happens(0.3))
    site.add_own_limits()
    site.add_own_costs()
    check_site(site)
