"""One module a job. These are the Python API, and each command is a thin caller of one."""
