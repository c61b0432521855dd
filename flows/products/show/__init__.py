"""`crowdsource show`: the evidence for a row, as a picture, in words, and as a page of candidates."""
