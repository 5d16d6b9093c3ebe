"""What every other package uses: errors, files, options, plugins, progress and workers."""
