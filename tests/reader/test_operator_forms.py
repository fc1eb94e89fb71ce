"""Made-up values in the layouts that operators and loggers use."""

import json

import pandas as pd
import pytest

from mosaik_digmm.reader.series import read_series

NESTED = {
    "data": {"type": "Generación", "attributes": {"last-update": "2024-02-02T10:11:12.000+01:00"}},
    "included": [
        {
            "type": kind,
            "attributes": {
                "values": [
                    {"value": value, "percentage": 0.5, "datetime": f"2024-01-15T0{h}:00:00+01:00"}
                    for h in (0, 1)
                ]
            },
        }
        for kind, value in (("Eólica", 15), ("Nuclear", 70))
    ],
}

# The text, the chosen names, and the first hour. Its mean is 15 MW in each.
FORMS = {
    "half-filled quarter hours and a closing note": (
        "Périmètre\tNature\tDate\tHeures\tConsommation\tEolien\tSolaire\n"
        "France\tDonnées\t2024-01-15\t00:00\t500\t10\tND\t\n"
        "France\tDonnées\t2024-01-15\t00:15\t\t\t\t\n"
        "France\tDonnées\t2024-01-15\t00:30\t500\t20\t0\t\n"
        "L'ensemble des informations est fourni tel quel.\n",
        ["eolien"],
        "2024-01-15 00:00",
    ),
    "nested JSON": (json.dumps(NESTED), ["eolica value"], "2024-01-14 23:00Z"),
    "long by source, in GW, newest first": (
        "Date,Actual Generation [GW],Primary Source\n"
        "15/01/2024 01:00:00,0.016,Wind\n15/01/2024 01:00:00,3.1,Thermal\n"
        "15/01/2024 00:00:00,0.015,Wind\n15/01/2024 00:00:00,3.2,Thermal\n"
        "Applied filters: Date is on or after 15/01/2024,,\n",
        ["wind"],
        "2024-01-15 00:00",
    ),
    "end before start, with a data set number": (
        "datasetId;endTime;startTime;value\n"
        "75;2024-01-15T00:30:00.000Z;2024-01-15T00:00:00.000Z;10\n"
        "75;2024-01-15T01:00:00.000Z;2024-01-15T00:30:00.000Z;20\n",
        ["value"],
        "2024-01-15 00:00Z",
    ),
    "record types, stamped at the end": (
        "C,MARKET,DISPATCHSCADA,OP,PUBLIC,2024/01/16,04:00:12,0001,SCADA,0002\n"
        "I,DISPATCH,UNIT_SCADA,1,SETTLEMENTDATE,DUID,SCADAVALUE,LASTCHANGED\n"
        + "".join(
            f'D,DISPATCH,UNIT_SCADA,1,"2024/01/15 {time}:00",{unit},{mw},"2024/01/15 00:00:11"\n'
            for time, wind in (("00:30", 10), ("01:00", 20))
            for unit, mw in (("HILLWF1", wind), ("COAL2", 300))
        )
        + 'C,"END OF REPORT",7\n',
        ["HILLWF1 scadavalue"],
        "2024-01-15 00:00",
    ),
    "prose above padded tabs": (
        "Balancing Authority Load & Total Wind Generation\n"
        "at 30-minute intervals, last 7 days\nDates: 15Jan2024 - 22Jan2024 (updated, daily)\n\n"
        "Date/Time       \tLoad\tWind\tHydro\n"
        "01/15/2024 00:00\t6000\t10\t7000\n01/15/2024 00:30\t6000\t20\t7000\n"
        "01/15/2024 01:00\t\t\t\n",
        ["wind"],
        "2024-01-15 00:00",
    ),
    "published, start and period side by side": (
        "Dataset,PublishTime,StartTime,SettlementDate,SettlementPeriod,FuelType,Generation\n"
        + "".join(
            f"HH,2024-01-15T{told}:00Z,2024-01-15T{start}:00Z,2024-01-15,{period},{fuel},{mw}\n"
            for told, start, period, wind in (("00:30", "00:00", 1, 10), ("01:00", "00:30", 2, 20))
            for fuel, mw in (("WIND", wind), ("CCGT", 900))
        ),
        ["wind"],
        "2024-01-15 00:00Z",
    ),
    "numbered periods with from and until": (
        "Date,PTE,period_from,period_until,wind\n"
        "01/15/2024,1,00:00,00:30,10\n01/15/2024,2,00:30,01:00,20\n",
        [],
        "2024-01-15 00:00",
    ),
    "a zone column": (
        "Datum;von;Zeitzone von;bis;Zeitzone bis;Nord (MW)\n"
        "15.01.2024;00:00;CET;00:30;CET;10,0\n15.01.2024;00:30;CET;01:00;CET;20,0\n",
        [],
        "2024-01-14 23:00Z",
    ),
    "hour ranges": (
        "Date;Hours;DK1\n15-01-2024;00\xa0-\xa001;15\n15-01-2024;01\xa0-\xa002;9\n",
        [],
        "2024-01-15 00:00",
    ),
    "a logger with a unit row": (
        "Turbine;T1\nRated power;20000 kW\nTime zone;UTC+01:00\n\n"
        "TimeStamp;Wind speed;Active power;Rotor\n;m/s;kW;rpm\n"
        "15.01.2024 00:00;7,1;10000;12,1\n15.01.2024 00:10;8,2;20000;12,9\n",
        [],
        "2024-01-14 23:00Z",
    ),
    "a header in a comment": (
        "# Exported 2024-02-01\n# Time zone: UTC\n#\n# Date and time,Wind speed (m/s),Power (kW)\n"
        "2024-01-15 00:00:00,7.1,10000\n2024-01-15 00:10:00,8.2,20000\n",
        [],
        "2024-01-15 00:00Z",
    ),
    "numbered zones": (
        "ZONEID,TIMESTAMP,TARGETVAR\n1,20240115 0:00,3\n1,20240115 1:00,4\n"
        "2,20240115 0:00,15\n2,20240115 1:00,6\n",
        ["2"],
        "2024-01-15 00:00",
    ),
    "intervals with the zone in the header": (
        '"MTU (CET/CEST)","Area","Production Type","Generation (MW)"\n'
        + "".join(
            f'"15/07/2024 0{h}:00:00 - 15/07/2024 0{h + 1}:00:00","BZN|X","Wind {kind}","{mw}"\n'
            for kind, mw in (("Onshore", 15), ("Offshore", 3))
            for h in (0, 1)
        ),
        ["onshore"],
        "2024-07-14 22:00Z",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_first_hour(save, form):
    content, names, start = FORMS[form]
    frame = read_series(save(content), columns=names)
    assert str(frame.index[0]) == str(pd.Timestamp(start))
    assert frame.iloc[0].tolist() == pytest.approx([15])
