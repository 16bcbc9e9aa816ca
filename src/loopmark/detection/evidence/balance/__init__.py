"""The test that raises `implausible`: do the readings and the commands add up?"""
