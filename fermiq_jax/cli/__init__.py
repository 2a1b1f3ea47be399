"""The `fermiq` command."""
