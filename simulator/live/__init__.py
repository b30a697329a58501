"""The simulator as a process: its sockets, its pace and its commands."""
