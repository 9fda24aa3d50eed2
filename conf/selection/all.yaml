# Every device that is able to takes part.
_target_: mecfl.server.selection.all.All
