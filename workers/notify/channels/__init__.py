"""Messages for people, by e-mail, Teams, Telegram, SMS and the rest of what Apprise reaches."""
