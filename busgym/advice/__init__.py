"""Whether holding pays: from candidates to an outcome in numbers, and from that to words.

`candidates` has what is asked and what is compared. `verdict` plays the test days and gives the
`Outcome`, to which `sensitivity` adds what it rests on. Only then do `wording` and `instruction`
write sentences, which `views` lays out as text and JSON, and `busgym.plots.report` as a page.
"""
