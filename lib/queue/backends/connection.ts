import type { Cluster, Redis, RedisOptions } from 'ioredis'
import * as is from '../../support/validate'

// What the option `connection` can be. A URL is read here, and only here, so that what is checked is what is used.

export type Target =
  | { readonly kind: 'options', readonly options: RedisOptions }
  | { readonly kind: 'client', readonly client: Redis | Cluster }
  | { readonly kind: 'postgres', readonly url: string }

const numbers = /^(port|db|family|protocol|keepAlive|\w+Timeout|max\w+)$/
const texts = /^(username|password|host|path|name|role|connectionName|sentinel(Username|Password))$/
const functions = /Strategy$|^reconnectOnError$/

/** From a URL or the environment every value is a string, and ioredis passes some of those on to where they throw. */
function typed (key: string, value: unknown): unknown {
  if (typeof value !== 'string' || texts.test(key)) return value
  if (functions.test(key) || (numbers.test(key) && !/^\d+$/.test(value))) throw new TypeError(key)
  return numbers.test(key) ? Number(value) : value === 'true' || (value !== 'false' && value)
}

function redisOptionsOf (url: URL): Record<string, unknown> {
  if (url.hostname === '' || !/^(\/\d*)?$/.test(url.pathname)) throw new TypeError('not a Redis URL')
  const parts = {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port,
    db: url.pathname.slice(1),
    username: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    tls: url.protocol === 'rediss:' && {}
  }
  return { ...Object.fromEntries(url.searchParams), ...Object.fromEntries(Object.entries(parts).filter(([, value]) => value)) }
}

function fromOptions (given: Record<string, unknown>): Target {
  // ioredis would pass over `url` and connect to localhost, and BullMQ cannot work under a `keyPrefix`.
  if ('url' in given || given.keyPrefix || typeof given.on === 'function') throw new TypeError('not options')
  return { kind: 'options', options: Object.fromEntries(Object.entries(given).map(([key, value]) => [key, typed(key, value)])) }
}

/** Throws for anything that `connectionRule` does not accept. */
export function targetOf (connection: unknown): Target {
  if (typeof connection === 'string') {
    const text = connection.trim()
    // pg also takes a raw `%`, and a URL without a host, as for a socket.
    if (/^postgres(ql)?:\/\//i.test(text) && URL.canParse(text.replace('@/', '@localhost/'))) return { kind: 'postgres', url: text }
    const url = new URL(connection)
    if (/^rediss?:$/.test(url.protocol)) return fromOptions(redisOptionsOf(url))
  } else if (is.isRecord(connection)) {
    if (typeof connection.defineCommand !== 'function') return fromOptions(connection)
    if (!(connection.options as RedisOptions).keyPrefix) return { kind: 'client', client: connection as unknown as Redis }
  }
  throw new TypeError('not a connection')
}

export const connectionRule: is.Rule = {
  takes: 'a URL such as redis://user:password@host:6379/0 or postgres://user:password@host/database (with special characters percent-encoded, ' +
    'and numbers for numeric parameters), or ioredis options or an ioredis client (without url or keyPrefix)',
  accepts (value) {
    try {
      return Boolean(targetOf(value))
    } catch {
      return false
    }
  },
  describe: (value) => typeof value === 'string' ? `another string (${value.length} characters, not shown as it may hold a password)` : is.describe(value)
}
