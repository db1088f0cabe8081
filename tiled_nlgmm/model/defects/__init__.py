"""Finding damage: hot pixels, dust and pen. Each detector is a pass that gives flags."""
