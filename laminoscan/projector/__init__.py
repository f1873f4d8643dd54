"""Forward and back projection: one protocol, and its back ends."""
