"""Turns a module into stages: capture a graph, choose the cuts, write a program for each stage."""
