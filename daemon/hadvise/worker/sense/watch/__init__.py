"""From directories to events, by inotify."""
