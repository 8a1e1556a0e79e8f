"""What each job takes, declared once for Python and the command line. It loads no NumPy."""
