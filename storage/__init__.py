"""Users' tables, the exchange and a party's private state."""
