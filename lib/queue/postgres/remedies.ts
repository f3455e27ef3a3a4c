import { SCHEMA } from './schema'

/** What to do about an error of the server, of a pooler or of TLS, by its message. */
const remedies: ReadonlyArray<[RegExp, string]> = [
  [
    /^(permission denied|must be owner)/,
    `Run migrate(connection) as a role that may create the schema ${SCHEMA}, ` +
      'and grant this role the use of that schema, its tables and its sequences.'
  ],
  [
    /^unsupported startup parameter/,
    'A pooler such as PgBouncer has refused it. Take it out of the URL, or connect to PostgreSQL directly.'
  ],
  [
    /^transaction blocks not allowed/,
    'A pooler such as PgBouncer is in statement mode. Set its pool_mode to transaction or session.'
  ],
  [
    /client password must be/,
    "The server asks for a password, and the option 'connection' has none. Put it into the URL."
  ],
  [
    /^(self.signed certificate|unable to verify the first certificate|unable to get (local )?issuer certificate)/,
    "Name the CA that has signed the server's certificate, with sslrootcert=<file> in the URL or with " +
      'connection: { connectionString, ssl: { ca } }. With sslmode=no-verify, pg encrypts but does not check.'
  ],
  [
    /does not match certificate's altnames/,
    "Connect by a name that the server's certificate lists, " +
      'or check the name yourself with connection: { connectionString, ssl: { checkServerIdentity } }.'
  ],
  [
    /^certificate (has expired|is not yet valid)/,
    "Check this machine's clock, and renew the certificate of the server or of its CA."
  ],
  [
    /^canceling statement due to statement timeout/,
    `Look for a lock on the schema ${SCHEMA} in pg_locks, and at the load of the server.`
  ]
]

/** Returns the message with its remedy, if one is known and is not there yet. */
export function withRemedy (message: string): string {
  const remedy = remedies.find(([pattern]) => pattern.test(message))?.[1]
  if (remedy === undefined || message.endsWith(remedy)) return message
  return `${message}. ${remedy}`
}
