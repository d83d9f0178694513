"""Payloads that are nearly right, and payloads that are not."""

import json

from hypothesis import strategies as st

_KEYS = st.sampled_from(
    [
        *("v_v", "p_kw", "q_kvar", "phases_v", "state", "rated_kw", "p_limit_kw", "valid_for_s"),
        *("ENERGY", "Voltage", "voltage", "a_voltage"),
    ]
)
_SCALARS = st.none() | st.booleans() | st.floats() | st.integers(-(10**400), 10**400) | st.text(max_size=6)
_DOCUMENTS = st.recursive(
    _SCALARS | st.floats(0, 300),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_KEYS, inner, max_size=5),
    max_leaves=8,
)
_JSON = _DOCUMENTS.map(lambda document: json.dumps(document).encode())

payloads = _JSON | st.binary(max_size=30) | st.builds(lambda text, end: text[:end], _JSON, st.integers(0, 40))
