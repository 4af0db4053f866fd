"""From sketches to estimates: operators, decoders and error bars."""
