"""What lies between a geometric range and a measured one."""
