"""What the engines that learn action values share: their settings, the forms of a reward, and their schedule."""
