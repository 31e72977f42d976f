"""How a result was made and how far it can be trusted: its checks, its record, and its methods paragraph."""
