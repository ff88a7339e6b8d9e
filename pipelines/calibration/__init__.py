"""Does the error bar hold on problems that it was not tuned on?"""
