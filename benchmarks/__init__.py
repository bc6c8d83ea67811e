"""Measures fairhop beside its peers.

Each module here is one benchmark, named after its file. It has `measure(args)`, which yields
`harness.row.Row`s, and may have `add_arguments(parser)`. Every one honours `args.runs` and
`args.quick`. What they share is in `harness`.
"""
