"""From two receivers' epochs to single differences."""
