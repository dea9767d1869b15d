"""Whether holding pays: from candidates to an outcome in numbers, and from that to words.

`candidates` has what is asked and what is compared. `verdict` plays the test days and gives the
`Outcome`, to which `sensitivity` adds what it rests on. `remedies` sets other cures beside holding.
Only then are sentences written: by `wording` and `instruction` for an analyst, and by `decision`,
`steps`, `trust` and `remedy_table` for a manager. `views` lays them out as text and JSON, and
`busgym.plots.report` as a page.
"""
