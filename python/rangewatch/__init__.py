"""Geofences, proximity and nearest neighbours over moving objects.

`events` and `visits` run the engine on a table or a file. `Client` talks to a running server.
"""

from ._client import Client, Subscription
from ._errors import RangewatchError, RangewatchWarning
from ._frames import events, visits

__all__ = ["Client", "RangewatchError", "RangewatchWarning", "Subscription", "events", "visits"]
