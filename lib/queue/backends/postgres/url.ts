/** The parameters that pg reads from a URL. */
const known = new RegExp('^(host|port|user|password|options|(fallback_)?application_name|client_encoding|binary|replication|' +
  'ssl(mode|cert|key|rootcert|negotiation)?|uselibpqcompat|(statement|lock|query|idle_in_transaction_session)_timeout)$')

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
    connectionString: `${base}?${query.split('&').filter((pair) => !pair.startsWith('options=')).join('&')}`,
    options: params.get('options') ?? undefined,
    ignored: [...params.keys()].filter((key) => !known.test(key))
  }
}
