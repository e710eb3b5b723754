"""Files whose columns already have types: Parquet, Stata, SAS, SPSS and R."""

from .messages import reporting_damage
from .parquet import read_parquet
from .r_files import read_r
from .request import Request
from .rows import Grid
from .statistical import read_statistical

FORMATS = {
    "parquet": "Parquet",
    "dta": "Stata",
    "sav": "SPSS",
    "sas7bdat": "SAS",
    "xport": "SAS transport",
    "rdata": "R",
}


def read_typed(data: bytes, kind: str, request: Request) -> Grid:
    with reporting_damage(FORMATS[kind]):
        if kind == "parquet":
            return read_parquet(data, request)
        if kind == "rdata":
            return read_r(data, request)
        return read_statistical(data, kind, FORMATS[kind], request)
