"""The code behind the public Python names, which `streamsvc` exports. Importing this loads none of it."""
