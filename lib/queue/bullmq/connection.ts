import type { Cluster, Redis, RedisOptions } from 'ioredis'
import type { ClientConfig } from 'pg'
import * as is from '../../support/validate'

// What the option `connection` can be. The check of the option and its use both go through `targetOf`.

export type Target =
  | { readonly kind: 'options', readonly options: RedisOptions }
  | { readonly kind: 'client', readonly client: Redis | Cluster }
  | { readonly kind: 'postgres', readonly config: ClientConfig }

export const connectionRule: is.Rule = {
  takes: 'a URL such as redis://user:password@host:6379/0 or postgres://user:password@host/database ' +
    '(with special characters percent-encoded, and numbers for numeric parameters), ' +
    "or pg's options such as { connectionString, ssl } (not a pg pool or client), " +
    'or ioredis options or an ioredis client (without url or keyPrefix)',
  accepts (value) {
    try {
      targetOf(value)
      return true
    } catch {
      return false
    }
  },
  describe (value) {
    if (typeof value !== 'string') return is.describe(value)
    return `another string (${value.length} characters, not shown as it may hold a password)`
  }
}

/** Throws for anything that `connectionRule` does not accept. */
export function targetOf (connection: unknown): Target {
  if (isPostgresUrl(connection)) return { kind: 'postgres', config: { connectionString: connection } }
  if (typeof connection === 'string') return fromRedisOptions(redisOptionsOf(new URL(connection)))
  if (!is.isRecord(connection)) throw new TypeError('not a connection')

  const isRedisClient = typeof connection.defineCommand === 'function'
  if (isRedisClient) return fromRedisClient(connection as unknown as Redis)

  const isAnotherClient = typeof connection.on === 'function'
  if (isAnotherClient) throw new TypeError('not options')

  const isForPg = 'connectionString' in connection || ('user' in connection && 'database' in connection)
  return isForPg ? fromPgOptions(connection) : fromRedisOptions(connection)
}

function isPostgresUrl (value: unknown): value is string {
  if (typeof value !== 'string') return false
  const text = value.trim()
  // pg also takes a URL without a host, as for a socket.
  return /^postgres(ql)?:\/\//i.test(text) && URL.canParse(text.replace('@/', '@localhost/'))
}

function fromPgOptions (given: Record<string, unknown>): Target {
  const { connectionString, database } = given
  // With neither, most likely from an environment variable that is not set, pg would connect to localhost.
  const namesDatabase = connectionString === undefined ? typeof database === 'string' : isPostgresUrl(connectionString)
  if (!namesDatabase) throw new TypeError('no database')
  return { kind: 'postgres', config: given }
}

function fromRedisClient (client: Redis): Target {
  if (client.options.keyPrefix) throw new TypeError('BullMQ cannot work under a keyPrefix')
  return { kind: 'client', client }
}

function fromRedisOptions (given: Record<string, unknown>): Target {
  if ('url' in given) throw new TypeError('ioredis would pass over url, and connect to localhost')
  if (given.keyPrefix) throw new TypeError('BullMQ cannot work under a keyPrefix')
  const entries = Object.entries(given).map(([key, value]) => [key, parseRedisOption(key, value)])
  return { kind: 'options', options: Object.fromEntries(entries) }
}

function redisOptionsOf (url: URL): Record<string, unknown> {
  const hasRedisProtocol = /^rediss?:$/.test(url.protocol)
  const isPathEmptyOrNumber = /^(\/\d*)?$/.test(url.pathname)
  if (!hasRedisProtocol || url.hostname === '' || !isPathEmptyOrNumber) throw new TypeError('not a Redis URL')

  const parts = {
    // An IPv6 address stands in brackets.
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port,
    db: url.pathname.slice(1),
    username: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    tls: url.protocol === 'rediss:' ? {} : undefined
  }
  const givenParts = Object.entries(parts).filter(([, value]) => value)
  return Object.fromEntries([...url.searchParams, ...givenParts])
}

const NUMBER_OPTIONS = /^(port|db|family|protocol|keepAlive|\w+Timeout|max\w+)$/
const TEXT_OPTIONS = /^(username|password|host|path|name|role|connectionName|sentinel(Username|Password))$/
const FUNCTION_OPTIONS = /Strategy$|^reconnectOnError$/

/** From a URL or the environment every value is a string, and ioredis passes some of those on to where they throw. */
function parseRedisOption (key: string, value: unknown): unknown {
  if (typeof value !== 'string' || TEXT_OPTIONS.test(key)) return value
  if (FUNCTION_OPTIONS.test(key)) throw new TypeError(`${key} is no function`)
  if (NUMBER_OPTIONS.test(key)) {
    if (!/^\d+$/.test(value)) throw new TypeError(`${key} is no number`)
    return Number(value)
  }
  const isBoolean = value === 'true' || value === 'false'
  return isBoolean ? value === 'true' : value
}
