"""Influenza in a boarding school (British Medical Journal, 4 March 1978, p. 587)."""

import saltus as sl

DAYS = list(range(1, 15))
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
TABLE = {"day": DAYS, "in_bed": IN_BED}
SIR = sl.models.sir(N=763)


def fit_outbreak(data=TABLE, **options):
    defaults = {
        "guess": {"beta": 1.0, "nu": 0.5},
        "method": sl.MeanField(),
        "time": "day",
        "observe": {"in_bed": "I"},
        "noise": "gaussian",
    }
    return sl.fit(SIR, data, **defaults | options)
