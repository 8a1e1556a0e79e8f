"""Map projections and geoids."""
