"""Geofences, proximity and nearest neighbours over moving objects.

`visits`, `stops`, `trips`, `encounters` and `events` run the engine on a table or on files. `Client` talks to a
running server.
"""

from ._client import Client, Subscription
from ._errors import RangewatchError, RangewatchWarning
from ._frames import encounters, events, stops, trips, visits

__all__ = [
    "Client",
    "RangewatchError",
    "RangewatchWarning",
    "Subscription",
    "encounters",
    "events",
    "stops",
    "trips",
    "visits",
]
