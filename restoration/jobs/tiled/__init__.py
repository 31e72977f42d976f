"""Images that go in tiles."""
