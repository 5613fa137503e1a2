"""What every other subpackage uses: errors, names, precision, compiling and traces."""
