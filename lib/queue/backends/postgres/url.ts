import { APP_ONLY_PARAMETERS } from './settings'

/** The parameters that pg reads from a URL. */
const known = new RegExp('^(host|port|user|password|options|(fallback_)?application_name|client_encoding|replication|' +
  'ssl(mode|cert|key|rootcert|negotiation)?|uselibpqcompat)$')

export interface PostgresUrl {
  /** Without `options`, which in a URL would take the place of those that choose the schema. */
  readonly connectionString: string
  readonly options: string | undefined
  readonly ignored: string[]
}

export function splitUrl (url: string): PostgresUrl {
  const [base, ...rest] = url.split('?')
  const query = rest.join('?')
  const params = new URLSearchParams(query)
  return {
    connectionString: `${base}?${query.split('&').filter((pair) => !['options', ...APP_ONLY_PARAMETERS].includes(pair.split('=')[0]!)).join('&')}`,
    options: params.get('options') ?? undefined,
    ignored: [...params.keys()].filter((key) => !known.test(key) && !APP_ONLY_PARAMETERS.includes(key))
  }
}
