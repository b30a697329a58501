"""The filter as a long-lived process, and the transport that every live process shares."""
