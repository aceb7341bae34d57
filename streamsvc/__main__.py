from streamsvc.cli import program

program()
