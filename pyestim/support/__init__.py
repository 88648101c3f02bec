"""What every layer may use: errors, arrays, files, threads and workers."""
