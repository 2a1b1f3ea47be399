"""Records of random settings, where each setting is one independent draw of Q."""
