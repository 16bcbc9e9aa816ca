"""The balance test: can loads within their ranges explain the readings and the commands?"""
