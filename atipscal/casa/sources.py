"""The fields of a source, which wvrgcal's arguments name where ours name fields."""

import numpy as np

from ..records import Array
from .observation import Observation
from .tables import required, subtable


def fields_of(observation: Observation, source: str) -> Array:
    """Ids of the fields with data whose source has this name or else this id. A field's own name serves too."""
    with required(observation.table, "FIELD") as fields:
        source_id = fields.read("SOURCE_ID")
    chosen = np.array(observation.fields.names) == source
    with subtable(observation.table, "SOURCE") as sources:
        if sources is not None:
            chosen |= np.isin(source_id, sources.read("SOURCE_ID")[sources.read("NAME") == source])
    if not chosen.any() and source.isdecimal():
        chosen = source_id == int(source)
    return np.intersect1d(np.flatnonzero(chosen), observation.index.runs.field)
