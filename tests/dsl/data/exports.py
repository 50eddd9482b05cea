"""Files in the layouts of real exports, with invented values that tell each row's hour in UTC."""

import json
from dataclasses import dataclass

import pandas as pd

HOUR = pd.Timedelta("1h")


def value_at(moment):
    return (moment - pd.Timestamp("2024-01-01", tz="UTC")) // HOUR % 89 + 0.5


@dataclass(frozen=True)
class Export:
    """In `row`, t and e are the start and end in the file's `zone`, and u and w those in UTC."""

    head: str
    row: str
    zone: str
    user_zone: str = "UTC"  # a file that does not say its zone is read by someone who lives there
    step: str = "1h"
    foot: str = "\n"
    between: str = "\n"

    def starts(self, day):
        first, last = (pd.Timestamp(day) + pd.Timedelta(days=days) for days in (-1, 2))
        return pd.date_range(first, last, freq=self.step, tz=self.zone, inclusive="left")

    def fields(self, t):
        step, value = pd.Timedelta(self.step), value_at(t)
        return {
            "t": t,
            "e": t + step,
            "u": t.tz_convert("UTC"),
            "w": (t + step).tz_convert("UTC"),
            "last": t + step - pd.Timedelta("1min"),
            "ms": t.value // 10**6,
            "end_ms": (t + step).value // 10**6,
            "v": value,
            "comma": str(value).replace(".", ","),
            "ending": t.hour + 1,
            "next": (t.hour + 1) % 24,
            "quarter": t.minute // 15 + 1,
            "period": (t - t.normalize()) // step + 1,
            "flag": "Y" if (t - HOUR).hour == t.hour else "N",
        }

    def text(self, day):
        rows = (self.row.format(**self.fields(t)) for t in self.starts(day))
        return self.head + self.between.join(rows) + self.foot


class Omie(Export):
    def text(self, day):
        fields = [self.fields(t) for t in self.starts(day) if f"{t:%F}" == day]
        return (
            f"OMIE - Mercado;Fecha Emisión :01/01/2024 - 13:00;;{pd.Timestamp(day):%d/%m/%Y};Precio (EUR/MWh);;\n\n"
            f";{';'.join(str(row['period']) for row in fields)};\n"
            f"Precio marginal en el sistema español (EUR/MWh);{';'.join(row['comma'] for row in fields)};\n"
            f"Energía total (MWh);{'1,0;' * len(fields)}\n"
        )


class OpenMeteoJson(Export):
    def text(self, day):
        starts = self.starts(day)
        hourly = {"time": [f"{t + HOUR:%FT%R}" for t in starts], "shortwave_radiation": list(map(value_at, starts))}
        site = {"latitude": 50.0, "utc_offset_seconds": 7200, "timezone": "Europe/Berlin"}
        return json.dumps(site | {"hourly_units": {"time": "iso8601"}, "hourly": hourly})


BERLIN, CHICAGO, NEW_YORK, LONDON = "Europe/Berlin", "America/Chicago", "America/New_York", "Europe/London"
NYISO = '"Time Stamp","Name","PTID","LBMP ($/MWHr)"\n'
EXPORTS = {
    "AEMO": Export(
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP\n", "NSW1,{e:%Y/%m/%d %T},7000,{v}", "Etc/GMT-10", step="30min"
    ),
    "aWATTar": Export(
        '{"object": "list", "data": [',
        '{{"start_timestamp": {ms}, "end_timestamp": {end_ms}, "marketprice": {v}, "unit": "Eur/MWh"}}',
        BERLIN,
        foot="]}",
        between=",",
    ),
    "CAISO OASIS": Export(
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,LMP_TYPE,MW\n",
        "{u:%FT%T}-00:00,{w:%FT%T}-00:00,{t:%F},{ending},0,LMP,{v}",
        "America/Los_Angeles",
    ),
    "Elexon and NESO": Export(
        "SETTLEMENT_DATE,SETTLEMENT_PERIOD,PRICE\n", "{t:%d-%b-%Y},{period},{v}", LONDON, LONDON, "30min"
    ),
    "Energinet": Export("HourUTC;HourDK;PriceArea;SpotPriceEUR\n", "{u:%F %R};{t:%F %R};DK1;{comma}", BERLIN),
    "ENTSO-E": Export(
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]"\n', '"{t:%d.%m.%Y %R} - {e:%d.%m.%Y %R}","{v}"', BERLIN
    ),
    "ERCOT day-ahead": Export(
        "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point Price\n",
        "{t:%m/%d/%Y},{ending:02}:00,{flag},{v}",
        CHICAGO,
    ),
    "ERCOT real-time": Export(
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Settlement Point Price\n",
        "{t:%m/%d/%Y},{ending},{quarter},{flag},{v}",
        CHICAGO,
        step="15min",
    ),
    "IESO": Export("Date,Hour,Market Demand,Ontario Demand\n", "{t:%F},{ending},1,{v}", "Etc/GMT+5"),
    "Nord Pool": Export("Date,Hours,SYS\n", "{t:%d-%m-%Y},{t:%H}\xa0-\xa0{next:02},{v}", BERLIN, BERLIN),
    "NYISO day-ahead": Export(NYISO, '"{t:%m/%d/%Y %R}","WEST",1,{v}', NEW_YORK),
    "NYISO real-time": Export(NYISO, '"{e:%m/%d/%Y %T}","WEST",1,{v}', NEW_YORK, step="5min"),
    "Octopus": Export(
        '{"count": 144, "next": null, "results": [',
        '{{"value_inc_vat": {v}, "valid_from": "{u:%FT%T}Z", "valid_to": "{w:%FT%T}Z", "payment_method": null}}',
        LONDON,
        step="30min",
        foot="]}",
        between=",",
    ),
    "OMIE": Omie("", "", "Europe/Madrid", "Europe/Madrid"),
    "PJM": Export(
        "datetime_beginning_utc,datetime_beginning_ept,total_lmp_da\n",
        "{u:%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},{v}",
        NEW_YORK,
    ),
    "SMARD": Export(
        "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh]\n", "{t:%d.%m.%Y %R};{e:%d.%m.%Y %R};{comma}", BERLIN, BERLIN
    ),
    "Tibber": Export(
        '{"data": {"viewer": {"homes": [{"currentSubscription": {"priceInfo": {"tomorrow": [], "today": [',
        '{{"total": {v}, "startsAt": "{t:%FT%T.000%z}"}}',
        BERLIN,
        foot="]}}}]}}}",
        between=",",
    ),
    "DWD": Export("STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor\n", "   1;{u:%Y%m%d%H};  3;  {v};eor", "UTC", BERLIN),
    "EPW": Export(
        "LOCATION,TOWN,-,XXX,Invented,0,52.0,5.0,1.0,0.0\nCOMMENTS 1,\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n",
        "1995,{t.month},{t.day},{ending},60,?9?9,{v},1.0,80",
        "Etc/GMT-1",
    ),
    "Meteostat": Export("time,temp,dwpt,rhum,wspd\n", "{u:%F %T},{v},1,50,3", "UTC", BERLIN),
    "NASA POWER": Export(
        "-BEGIN HEADER-\nNASA/POWER Hourly Data\nDates (month/day/year): 01/01/2024 through 12/31/2024 in UTC\n"
        "-END HEADER-\nYEAR,MO,DY,HR,T2M\n",
        "{u.year},{u.month},{u.day},{u.hour},{v}",
        "UTC",
        BERLIN,
    ),
    "NSRDB": Export(
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\nNSRDB,1,40,-105,0,1600,-7\n"
        "Year,Month,Day,Hour,Minute,GHI\n",
        "{u.year},{u.month},{u.day},{u.hour},30,{v}",
        "UTC",
        "America/Denver",
    ),
    "Open-Meteo CSV": Export(
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "50.0,10.0,100.0,7200,Europe/Berlin,GMT+2\n\ntime,temperature_2m (°C)\n",
        "{t:%FT%R},{v}",
        "Etc/GMT-2",
        foot="\n\ntime,temperature_2m_max (°C)\n2024-07-15,30.0\n",
    ),
    "Open-Meteo JSON": OpenMeteoJson("", "", "Etc/GMT-2"),
    "PVGIS": Export("Latitude (decimal degrees): 45.0\ntime(UTC),T2m\n", "2011{u:%m%d:%H%M},{v}", "UTC", BERLIN),
    "TMY3": Export(
        '700000,"TOWN",NC,-5.0,36.1,-79.9,273\nDate (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C),a,b,c,d,e\n',
        "{t:%m/%d}/1981,{ending:02}:00,{v},0,0,0,0,0",
        "Etc/GMT+5",
    ),
    "Green Button CSV": Export(
        "Name,A CUSTOMER\nService,Service 1\n\nTYPE,DATE,START TIME,END TIME,USAGE (kWh),COST,NOTES\n",
        "Electric usage,{t:%F},{t:%R},{last:%R},{v},$0.25",
        NEW_YORK,
        NEW_YORK,
    ),
    "Home Assistant": Export("entity_id,state,last_changed\n", "sensor.outdoor,{v},{u:%FT%T}.000Z", "UTC", BERLIN),
}
