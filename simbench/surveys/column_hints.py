"""What a column's header and values hint that it holds."""

import re
import unicodedata

import polars as pl

from simbench.surveys import dates

_SPECIES = "species|spp?|taxon|taxa|espece|especie|specie|soort|art|(vogel|tier|fisch)art"
_WITH_SPECIES = "code|name|id|no|common|scientific|latin|alpha|bird|fish|animal|target|observed"
_PERIOD = r"\w*year|yr|season|jahr|jaar|annee|anno|ano|saison|temporada"
_PLACE = "sample|survey|unit|pool|site|point|plot|reach|station|transect|patch|route|grid|cell"
_AREA = "region|area|block|zone|stratum|district|county|state|stream|river|habitat|treatment"
_VISIT = "visit|rep|replicate|occasion|pass|round|session|period|date|day|doy|julian|week|month"
_METHOD = (
    "obs|observers?|surveyors?|recorder|crew|team|diver|method|gear|beobachter|observateur|"
    "observador|waarnemer"
)
_TRAIT = "sex|age|stage|cue|song|call|behaviou?r|activity|flyover"
_DETAIL = (
    "notes?|comments?|remarks?|id|row|record|ring|band|tag|dist|distance|bearing|angle|direction|"
    "height|length|weight|mass|minutes?|min|seconds?"
)
_SIZE = "size|groupsize|number|num|n|no|count|individuals|flock|cluster|qty|quantity|abundance"
_YEAR = "year|yr|jahr|jaar|annee|anno|ano|rok|vuosi"
_WITH_YEAR = "survey|field|breeding|id|no|code"
_UNITS = "in|of|sq|m|km|ha|ft|mi|metres|meters|min|mins|h|hr|hrs|s|sec"
_OF_A_PLACE = f"{_PLACE}|{_UNITS}|line|stratum|region|study|total|surveyed|searched|wetted|surface"
_EFFORT = "effort|duration|minutes|hours|(trap|camera|net)?(nights|days)|visits|seconds"
_CONDITION = (
    f"{_METHOD}|sea|seastate|beaufort|bft|swell|glare|wind|weather|cloud|rain|visibility|noise|"
    "habitat|cover|vegetation|side|platform"
)
_SEXES = {"m", "f", "u", "j", "?", "male", "female", "unknown", "juvenile"}
_COMPASS = {"n", "ne", "e", "se", "s", "sw", "w", "nw"}


def _words(header: str) -> list[str]:
    """Those of `SurveyYear` or `survey_year2`, without accents."""
    plain = unicodedata.normalize("NFKD", header).encode("ascii", "ignore").decode()
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).lower())


def _has_word(header: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(header))


def _has_only(header: str, pattern: str, beside: str) -> bool:
    others = [word for word in _words(header) if not re.fullmatch(beside, word)]
    return bool(others) and all(re.fullmatch(pattern, word) for word in others)


def names_a_species(header: str) -> bool:
    """`species_code` does, but `tree_species` describes a site."""
    return _has_only(header, _SPECIES, _WITH_SPECIES)


def names_a_place(header: str) -> bool:
    return _has_only(header, _PLACE, "id|name|code|no|number")


def names_an_area(header: str) -> bool:
    return _has_word(header, _AREA)


def names_a_visit(header: str) -> bool:
    return _has_only(header, _VISIT, "id|no|nr|num|number|survey|of|year")


def names_a_method(header: str) -> bool:
    return _has_word(header, _METHOD)


def names_a_trait(header: str) -> bool:
    """Of the animal that was seen, such as its sex; `stand_age` describes a site."""
    return _has_only(header, _TRAIT, "class|type|code|life")


def names_a_detail(header: str) -> bool:
    """Of one record, such as a note, a serial number or a measurement."""
    return _has_word(header, _DETAIL) and not names_a_species(header) and not names_a_place(header)


def names_a_size(header: str) -> bool:
    return _has_only(header, _SIZE, "of|group|birds|animals|fish|seen|total")


def names_a_year(header: str) -> bool:
    """`survey_year` does, but `years_since_fire` is an age."""
    return _has_only(header, _YEAR, _WITH_YEAR)


def names_a_session(header: str) -> bool:
    return _has_only(header, "session|sess|season|primary", f"{_WITH_YEAR}|period|trapping")


def names_a_condition(header: str) -> bool:
    """Something that affects how far an observer can see."""
    return _has_word(header, _CONDITION)


def names_a_frequency(header: str) -> bool:
    return _has_only(header, "freq|frequency|frq", "of|history|sites")


def names_a_weight(header: str) -> bool:
    beside = f"{_PLACE}|sampling|design|stratum|adjusted|adj|final|expansion"
    return _has_only(header, "weights?|wt|wgt", beside)


def names_a_stratum_size(header: str) -> bool:
    """Such as `total_reaches`, `n_units` or `stratum_size`."""
    units = "units|sites|reaches|plots|pools|cells|segments"
    if _has_only(header, units, "n|no|num|number|of|total|all|in|stratum|frame|available"):
        return len(_words(header)) > 1
    return _words(header) in (["stratum", "size"], ["frame", "size"], ["n", "h"], ["nh"])


def names_a_length(header: str) -> bool:
    return _has_only(header, "length|len", _OF_A_PLACE)


def names_an_extent(header: str) -> bool:
    """The area or the length of a place; `basal_area` describes its trees."""
    is_area = _has_only(header, "area|hectares|acres", _OF_A_PLACE) or _words(header) == ["ha"]
    return is_area or names_a_length(header)


def names_an_effort(header: str) -> bool:
    beside = f"{_OF_A_PLACE}|n|no|num|number|trap|camera|net|search|count|fishing|active|person"
    return _has_only(header, _EFFORT, beside)


def is_sex_or_direction(cells: pl.Series) -> bool:
    values = set(cells.drop_nulls().cast(pl.String).str.to_lowercase().unique())
    return values <= _SEXES or values <= _COMPASS


def is_year(cells: pl.Series) -> bool:
    """Serial numbers never repeat, and evening times such as 1930 are widely spaced."""
    if not cells.dtype.is_numeric() or not cells.count():
        return False
    values = cells.drop_nulls().unique().to_numpy()
    if not ((values >= 1900) & (values <= 2100)).all() or (values % 1).any():
        return False
    is_serial = len(values) == cells.count() > 12
    is_spaced = len(values) > 3 and values.max() - values.min() > 8 * len(values)
    return _has_word(cells.name, _PERIOD) or not (is_serial or is_spaced)


def is_period(cells: pl.Series) -> bool:
    """Years, winters such as 2019/20, or whatever is headed as a year or a season."""
    if is_year(cells) or _has_only(cells.name, _PERIOD, _WITH_YEAR):
        return True
    if cells.dtype != pl.String or not cells.count():
        return False
    return bool(cells.str.contains(r"^(19|20)\d\d[-/](19|20)?\d\d$").all())


def says_where_or_when(cells: pl.Series) -> bool:
    """Or by whom: it describes the survey, and not what the survey found."""
    tests = (names_a_place, names_an_area, names_a_visit, names_a_method)
    return is_period(cells) or bool(dates.kind_of(cells)) or any(test(cells.name) for test in tests)
