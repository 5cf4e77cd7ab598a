"""What runs inside the virtual machine, as root, on Debian's Python with its standard library alone."""
