def measured_places(session, counts):
    return {name: [[0, 0, 0]] * n for name, n in counts.items()}
