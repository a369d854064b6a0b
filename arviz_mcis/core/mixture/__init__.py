"""The compiled sum over the components of a large mixture."""
